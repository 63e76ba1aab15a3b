//go:build linux

package provision

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"path/filepath"
	"strings"

	"github.com/boombuler/barcode/qr"

	"github.com/nfcsecd/nfcsecd/internal/base/durable"
)

// checkDrawing fails if drawLabel most likely would.
func checkDrawing(path string) error {
	if !strings.EqualFold(filepath.Ext(path), ".svg") {
		return fmt.Errorf("the setup label is drawn as SVG; give --draw a name that ends in .svg, and not %q", path)
	}
	const roomForDrawing = 16 << 10
	if err := durable.Rehearse(path, make([]byte, roomForDrawing)); err != nil {
		return fmt.Errorf("cannot write %q: %w; give --draw another path", path, errors.Unwrap(err))
	}
	return nil
}

// drawLabel writes an SVG of the QR code with the text below it, and then the board's name if it
// has one. Its unit is one square of the code.
func drawLabel(path, text, name string) error {
	code, err := qr.Encode(text, qr.Q, qr.Auto)
	if err != nil {
		return err
	}
	const margin, lineHeight, millimetres = 4, 3, 0.7 // QR codes need that margin.
	size := code.Bounds().Dx()
	lines := []string{text[:len(text)/2], text[len(text)/2+1:]}
	if name != "" {
		lines = append(lines, name)
	}
	width, height := size+2*margin, size+2*margin+len(lines)*lineHeight
	var svg bytes.Buffer
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%.1fmm" height="%.1fmm" viewBox="0 0 %d %d">`+"\n", float64(width)*millimetres, float64(height)*millimetres, width, height)
	fmt.Fprintf(&svg, `<rect width="%d" height="%d" fill="#fff"/>`+"\n"+`<path shape-rendering="crispEdges" d="`, width, height)
	for y := range size {
		for x := range size {
			if brightness, _, _, _ := code.At(x, y).RGBA(); brightness == 0 {
				fmt.Fprintf(&svg, "M%d %dh1v1h-1z", margin+x, margin+y)
			}
		}
	}
	svg.WriteString("\"/>\n")
	for i, line := range lines {
		const usualSize, letterWidth = 2.2, 0.62 // A letter's width is a share of the font's size.
		fontSize := min(usualSize, float64(width-2)/letterWidth/float64(len(line)))
		fmt.Fprintf(&svg, `<text x="%.1f" y="%d" font-family="monospace" font-size="%.2g" text-anchor="middle">%s</text>`+"\n", float64(width)/2, size+2*margin+1+i*lineHeight, fontSize, html.EscapeString(line))
	}
	svg.WriteString("</svg>\n")
	if err := durable.WriteFile(path, svg.Bytes()); err != nil {
		return fmt.Errorf("the image is prepared, but its setup label was not drawn in %q: %w; use the text above, or prepare it again", path, errors.Unwrap(err))
	}
	return nil
}
