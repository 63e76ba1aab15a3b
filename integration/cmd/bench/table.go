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

// A row is one measure. With an air rate, it also shows the share of it reached.
type row struct {
	name    string
	airRate float64
}

// A table collects samples, in rows that keep the order of their first use.
type table struct {
	rows    []row
	samples map[row]*[2]samples // by column
}

type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[len(s)/2] + sorted[(len(s)-1)/2]) / 2
}

func (s samples) String() string {
	digits := 0
	if s.median() < 50 {
		digits = 1
	}
	return fmt.Sprintf("%.*f (%.*f to %.*f)", digits, s.median(), digits, slices.Min(s), digits, slices.Max(s))
}

func (t *table) add(r row, c column, values ...float64) {
	if t.samples == nil {
		t.samples = map[row]*[2]samples{}
	}
	if t.samples[r] == nil {
		t.rows, t.samples[r] = append(t.rows, r), new([2]samples)
	}
	t.samples[r][c] = append(t.samples[r][c], values...)
}

func (t *table) print(out io.Writer) error {
	if len(t.rows) == 0 {
		return nil
	}
	w := tabwriter.NewWriter(out, 0, 0, 1, ' ', 0)
	fmt.Fprintln(w, "| Median (least to most)\t| Baseline\t| nfcsecd\t| Ratio\t| Share of the air\t|")
	for _, r := range t.rows {
		b, p, share := t.samples[r][baseline], t.samples[r][product], ""
		if len(b) == 0 || len(p) == 0 { // The part failed before it had both.
			continue
		}
		if r.airRate > 0 {
			share = fmt.Sprintf("%.0f%%", 100*p.median()/r.airRate)
		}
		fmt.Fprintf(w, "| %s\t| %v\t| %v\t| %.2f\t| %s\t|\n", r.name, b, p, p.median()/b.median(), share)
	}
	return w.Flush()
}
