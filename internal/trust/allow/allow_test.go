package allow

import (
	"fmt"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	var many []string
	for i := range MaxServices + 1 {
		many = append(many, fmt.Sprint(i))
	}
	for typed, want := range map[string]List{
		"all": All, " NONE ": None, "ssh, Files,ssh": "files,ssh",
		"": "", "a,,b": "", "a,": "", "all,ssh": "", "none,ssh": "", "a b": "", "*": "", "pair/": "", strings.Join(many, ","): "",
	} {
		if got, err := Parse(typed); got != want || (err == nil) != (want != "") {
			t.Errorf("%q gave %q, %v", typed, got, err)
		}
	}
}

func TestHas(t *testing.T) {
	for _, c := range []struct {
		list    List
		service string
		want    bool
	}{{All, "x", true}, {None, "none", false}, {"", "", false}, {"files,ssh", "ssh", true}, {"files,ssh", "s", false}, {"files,ssh", "files,ssh", false}} {
		if c.list.Has(c.service) != c.want {
			t.Errorf("%+v is not so", c)
		}
	}
}
