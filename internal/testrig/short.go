package testrig

import "testing"

// Needs skips a test under -short, which runs where there is nothing but Go.
func Needs(t testing.TB, what string) {
	t.Helper()
	if testing.Short() {
		t.Skip("under -short, no test may need", what)
	}
}

// Slow skips, under -short, a test that takes seconds and has no sample to take.
func Slow(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("too slow for -short")
	}
}

// Rounds returns how often a test repeats: sample under -short, and otherwise all.
func Rounds[N int | uint64](all, sample N) N {
	if testing.Short() {
		return min(all, sample)
	}
	return all
}
