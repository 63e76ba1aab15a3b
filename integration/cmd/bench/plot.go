package main

import (
	"errors"
	"fmt"
	"html"
	"io"
	"regexp"
	"strconv"
	"strings"
)

// goodputRow matches a row of the default suite: its medium, measure and two medians.
var goodputRow = regexp.MustCompile(`(?m)^\| ([^:,\n]+): (.+) \(kB/s\) *\| ([\d.]+) [^|]*\| ([\d.]+) `)

// drawPlot draws a pair of bars for each measure of goodput.
func drawPlot(in io.Reader, out io.Writer) error {
	const left, perUnit, rowHeight, barHeight, top = 300, 11, 34, 13, 40
	colours := [2]string{"#9aa0a6", "#1a73e8"}
	text, err := io.ReadAll(in)
	rows := goodputRow.FindAllStringSubmatch(string(text), -1)
	if err != nil || len(rows) == 0 {
		return errors.Join(err, errors.New("the input has no goodput rows; give it the output of make bench"))
	}
	var b strings.Builder
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" width="760" height="%d" font-family="sans-serif" font-size="12">`+"\n", top+rowHeight*len(rows))
	b.WriteString(`<rect width="100%" height="100%" fill="white"/><text x="10" y="22" font-weight="bold">Goodput in kB/s</text>` + "\n")
	bar := func(x, y int, width float64, c int, label string) {
		fmt.Fprintf(&b, `<rect x="%d" y="%d" width="%.0f" height="%d" fill="%s"/><text x="%.0f" y="%d">%s</text>`+"\n",
			x, y, width, barHeight, colours[c], float64(x)+width+5, y+barHeight-2, label)
	}
	bar(left, 11, barHeight, 0, "baseline, unencrypted")
	bar(left+220, 11, barHeight, 1, "nfcsecd")
	for i, r := range rows {
		y := top + i*rowHeight
		fmt.Fprintf(&b, `<text x="10" y="%d">%s</text>`+"\n", y+barHeight+4, html.EscapeString(r[1]+", "+r[2]))
		for c, median := range r[3:] {
			value, _ := strconv.ParseFloat(median, 64) // The pattern admits only numbers.
			bar(left, y+c*barHeight, value*perUnit, c, median)
		}
	}
	_, err = io.WriteString(out, b.String()+"</svg>\n")
	return err
}
