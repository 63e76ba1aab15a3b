package vmtest

import (
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/vm"
)

func TestJudge(t *testing.T) {
	const (
		pass      = "=== RUN   TestVMA\n--- PASS: TestVMA (0.10s)\nPASS\n"
		complaint = "[ 4.1] llcp: nfc_llcp_recv_ui: Receive queue is full\n"
		allowed   = allowLine + "\n" + complaint + forbidLine + "\n"
	)
	for name, tc := range map[string]struct {
		res  vm.Result
		want string
	}{
		"passed":            {vm.Result{Output: pass}, ""},
		"failed":            {vm.Result{Output: pass, Status: 1}, "exit status 1"},
		"silent":            {vm.Result{Output: "PASS\n"}, "never reported"},
		"another test":      {vm.Result{Output: "--- PASS: TestVMAB (0.10s)\n"}, "never reported"},
		"skipped case":      {vm.Result{Output: pass + "    --- SKIP: TestVMA/x (0.00s)\n"}, "TestVMA/x skipped"},
		"no case":           {vm.Result{Output: pass + "testing: warning: no tests to run\n"}, "matches no kernel and no case"},
		"full queue":        {vm.Result{Output: pass, KernelLog: complaint}, "queue is full"},
		"early read":        {vm.Result{Output: pass, KernelLog: "llcp: Recv datagram failed state 1 -11 0"}, "Recv datagram"},
		"allowed complaint": {vm.Result{Output: pass, KernelLog: allowed}, ""},
		"later complaint":   {vm.Result{Output: pass, KernelLog: allowed + complaint}, "queue is full"},
	} {
		err := judge(tc.res, "TestVMA")
		if (err == nil) != (tc.want == "") || err != nil && !strings.Contains(err.Error(), tc.want) {
			t.Errorf("%s: got %v, want %q", name, err, tc.want)
		}
	}
}

func TestNarrow(t *testing.T) {
	for _, tc := range []struct {
		pattern, test string
		kernel        []string
		want          string
	}{
		{"", "TestVMA", []string{"6.1"}, `^TestVMA$`},
		{"VM", "TestVMA/a+b", []string{"6.1"}, `^TestVMA$/^a\+b$`},
		{"VMA/6.12/up", "TestVMA", []string{"6.12"}, `^TestVMA$/up`},
		{"VMA/6.12/up", "TestVMA", []string{"6.1"}, ``},
		{"VMA//(a|b)/[/|]", "TestVMA", []string{"6.1"}, `^TestVMA$/(a|b)/[/|]`},
		{"VMB//x|VMA//y|VM//z", "TestVMA", []string{"6.1"}, `^TestVMA$/y|^TestVMA$/z`},
		{"VMA/up", "TestVMA", []string{"6.1"}, ``},
		{"VMA/up", "TestVMA", nil, `^TestVMA$/up`},
	} {
		if got, ok := narrow(tc.pattern, tc.test, tc.kernel...); got != tc.want || ok != (tc.want != "") {
			t.Errorf("narrow(%q, %q, %q) = %q, %v; want %q", tc.pattern, tc.test, tc.kernel, got, ok, tc.want)
		}
	}
}
