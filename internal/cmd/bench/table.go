package main

import (
	"fmt"
	"io"
	"slices"
	"text/tabwriter"
)

type column int

const (
	baseline column = iota
	product
)

// A table collects samples, in rows that keep the order of their first use.
type table struct{ rows []*row }

type row struct {
	name    string
	samples [2]samples // by column
}

type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

func (s samples) String() string {
	return fmt.Sprintf("%.1f (%.1f to %.1f)", s.median(), slices.Min(s), slices.Max(s))
}

func (t *table) add(name string, c column, values ...float64) {
	i := slices.IndexFunc(t.rows, func(r *row) bool { return r.name == name })
	if i < 0 {
		i, t.rows = len(t.rows), append(t.rows, &row{name: name})
	}
	t.rows[i].samples[c] = append(t.rows[i].samples[c], values...)
}

func (t *table) print(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, "Median (least to most)\tBaseline\tnfcsecd\tRatio")
	for _, r := range t.rows {
		b, p := r.samples[baseline], r.samples[product]
		fmt.Fprintf(w, "%s\t%v\t%v\t%.2f\n", r.name, b, p, p.median()/b.median())
	}
	return w.Flush()
}
