package main

import (
	"io"
	"strings"
	"testing"
)

func TestBadArguments(t *testing.T) {
	for args, want := range map[string]string{
		"":                  "usage: nfcvm",
		"-timeout soon sh":  "invalid value",
		"-timeout -1s true": "give a positive one",
	} {
		var stderr strings.Builder
		if status := run(strings.Fields(args), io.Discard, &stderr); status != statusRunFailed || !strings.Contains(stderr.String(), want) {
			t.Errorf("nfcvm %s: status %d, %q; want %d, %q", args, status, &stderr, statusRunFailed, want)
		}
	}
}
