package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	fencedBlock  = regexp.MustCompile("(?s)```.*?```")
	markdownLink = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading      = regexp.MustCompile(`(?m)^#+ (.+)$`)
	notInAnchor  = regexp.MustCompile(`[^\pL\pN _-]`)
)

// prose returns a page without its fenced blocks.
func prose(page string) (string, error) {
	content, err := os.ReadFile(page)
	return fencedBlock.ReplaceAllString(string(content), ""), err
}

// anchorOf returns the name that GitHub gives to a heading.
func anchorOf(title string) string {
	kept := notInAnchor.ReplaceAllString(strings.ToLower(title), "")
	return strings.ReplaceAll(kept, " ", "-")
}

// followLink fails unless a relative link on a page leads to a file, and to a heading if it names one.
func followLink(page, link string) error {
	path, anchor, hasAnchor := strings.Cut(link, "#")
	target := page
	if path != "" {
		target = filepath.Join(filepath.Dir(page), path)
	}
	if !hasAnchor {
		_, err := os.Stat(target)
		return err
	}
	text, err := prose(target)
	if err != nil {
		return err
	}
	for _, match := range heading.FindAllStringSubmatch(text, -1) {
		if anchorOf(match[1]) == anchor {
			return nil
		}
	}
	return fmt.Errorf("%s has no such heading", target)
}

func TestLinksInTheManualResolve(t *testing.T) {
	for _, broken := range []string{"docs/none.md", "#none", "docs/guide.md#none"} {
		if followLink("../README.md", broken) == nil {
			t.Errorf("the check would pass %s", broken)
		}
	}
	atTop, _ := filepath.Glob("../*.md") // Both patterns are well formed.
	inDocs, _ := filepath.Glob("../docs/*.md")
	followed := 0
	for _, page := range append(atTop, inDocs...) {
		text, err := prose(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range markdownLink.FindAllStringSubmatch(text, -1) {
			link := match[1]
			if strings.Contains(link, "://") {
				continue
			}
			followed++
			if err := followLink(page, link); err != nil {
				t.Errorf("%s links to %s: %v", page, link, err)
			}
		}
	}
	if followed < len(inDocs) {
		t.Errorf("only %d links were found", followed)
	}
}
