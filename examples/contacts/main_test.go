package main

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/socket"
	"github.com/nfcsecd/nfcsecd/socket/sockettest"
)

// start runs the app on one device, and returns a function that gives its output or its error.
func start(t *testing.T, daemon socket.Client, card string) func() string {
	result := make(chan string, 1)
	go func() {
		theirs, err := swap(t.Context(), daemon, []byte(card))
		if err != nil {
			theirs = []byte(err.Error())
		}
		result <- string(theirs)
	}()
	return func() string { return <-result }
}

func TestCardsCrossAlthoughAHandSlips(t *testing.T) {
	p := sockettest.NewPair(t)
	p.Slow()
	a, b := start(t, p.A, "FN:A"), start(t, p.B, "FN:B")
	p.Touch()
	p.Part()
	p.Touch()
	if gotA, gotB := a(), b(); gotA != "FN:B" || gotB != "FN:A" {
		t.Errorf("got %q and %q", gotA, gotB)
	}
}

func TestALongCardIsRefused(t *testing.T) {
	p := sockettest.NewPair(t)
	p.Touch()
	a, b := start(t, p.A, strings.Repeat("x", maxCard+1)), start(t, p.B, "FN:B")
	if gotA, gotB := a(), b(); !strings.Contains(gotA, "broke") || !strings.Contains(gotB, "too long") {
		t.Errorf("got %q and %q", gotA, gotB)
	}
}
