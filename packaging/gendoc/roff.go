package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// A page is a man page that is being written.
type page struct {
	name, section string
	roff          strings.Builder
}

// A list is a section of terms, each followed by its meaning.
type list struct {
	title string
	items []string
}

var escapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`)

func newPage(name, section, summary string) *page {
	seconds, err := strconv.ParseInt(os.Getenv("SOURCE_DATE_EPOCH"), 10, 64)
	if err != nil {
		seconds = time.Now().Unix()
	}
	p := &page{name: name, section: section}
	fmt.Fprintf(&p.roff, ".TH %q %s %s nfcsecd \"nfcsecd manual\"\n.nh\n.ad l\n", strings.ToUpper(name), section, time.Unix(seconds, 0).UTC().Format(time.DateOnly))
	fmt.Fprintf(&p.roff, ".SH NAME\n%s \\- %s\n", escapes.Replace(name), escapes.Replace(strings.ToLower(summary[:1])+summary[1:]))
	return p
}

// text adds paragraphs. No line of them can be taken for a request.
func (p *page) text(s string) {
	for line := range strings.Lines(strings.TrimSpace(s) + "\n") {
		if line == "\n" {
			p.roff.WriteString(".PP\n")
		} else {
			p.roff.WriteString(`\&` + escapes.Replace(strings.TrimLeft(line, " ")))
		}
	}
}

func (p *page) paragraphs(title, s string) {
	if s != "" {
		fmt.Fprintf(&p.roff, ".SH %q\n", title)
		p.text(s)
	}
}

// examples keeps each line by itself.
func (p *page) examples(s string) {
	if s != "" {
		p.paragraphs("EXAMPLES", strings.ReplaceAll(s, "\n", "\n\n"))
	}
}

func (p *page) list(l list) {
	if len(l.items) > 0 {
		fmt.Fprintf(&p.roff, ".SH %q\n", l.title)
	}
	for item := range slices.Chunk(l.items, 2) {
		fmt.Fprintf(&p.roff, ".TP\n\\fB%s\\fR\n", escapes.Replace(item[0]))
		p.text(item[1])
	}
}

func (p *page) write(share string) error {
	dir := filepath.Join(share, "man", "man"+p.section)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, p.name+"."+p.section), []byte(p.roff.String()), 0o644)
}
