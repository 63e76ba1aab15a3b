package vmtest

import (
	"strings"
	"testing"
)

func TestSummarizeFailure(t *testing.T) {
	for name, tc := range map[string]struct{ output, want string }{
		"one case of two": {
			"=== RUN   TestVMA\n=== RUN   TestVMA/good\n    a_test.go:1: fine\n=== RUN   TestVMA/bad\n    a_test.go:2: wrong\n        and why\n" +
				"--- FAIL: TestVMA (0.1s)\n    --- PASS: TestVMA/good (0.0s)\n    --- FAIL: TestVMA/bad (0.1s)\nFAIL\n",
			"\nfailed: TestVMA/bad\n> a_test.go:2: wrong\n> and why",
		},
		"long message": {
			"=== CONT  TestVMA\n" + strings.Repeat("    more\n", 100) + "--- FAIL: TestVMA (0.1s)\n",
			strings.Repeat("\n> more", maxMessageLines),
		},
		"timeout": {"=== RUN   TestVMA\npanic: test timed out after 20m0s\n\trunning tests:\n", "\n> panic: test timed out after 20m0s"},
	} {
		if got := summarizeFailure(tc.output); got != tc.want {
			t.Errorf("%s: got %q, want %q", name, got, tc.want)
		}
	}
}
