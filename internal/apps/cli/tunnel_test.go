package cli

import (
	"net"
	"strconv"
	"strings"
	"testing"
)

func FuzzEndpoint(f *testing.F) {
	for _, seed := range []string{"8080", ":8080", "tcp:[::1]:22", "unix:/run/a", "./a", "::80", "[]:80", "http://host:80"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		e, err := parseEndpoint(s)
		switch {
		case err != nil:
			if !strings.Contains(err.Error(), strconv.Quote(s)) {
				t.Errorf("%q is refused with %v", s, err)
			}
		case e.network == "unix":
			if e.address == "" || !strings.HasSuffix(s, e.address) {
				t.Errorf("%q gave the path %q", s, e.address)
			}
		default: // An empty host would listen on every interface.
			if host, _, err := net.SplitHostPort(e.address); err != nil || host == "" {
				t.Errorf("%q gave the address %q, %v", s, e.address, err)
			}
		}
	})
}
