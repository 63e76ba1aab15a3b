package board

import (
	"strings"
	"testing"

	"github.com/moby/sys/mountinfo"
)

func TestWhichMountsLast(t *testing.T) {
	const card = "1 0 8:2 / / ro - ext4 /dev/a ro\n2 1 8:3 / /data rw - ext4 /dev/b rw\n3 1 0:9 / /run rw - tmpfs none rw\n"
	for table, want := range map[string]bool{
		card: true,
		card + "4 1 0:8 / /x rw - tmpfs none rw\n":                                           false,
		card + "4 1 0:8 / /x2 rw - tmpfs none rw\n":                                          true,
		card + "4 1 0:8 / /x rw - overlay none rw,lowerdir=/x,upperdir=/data/x,workdir=/w\n": true,
		card + "4 1 0:8 / /x rw - overlay none rw,lowerdir=/x,upperdir=/run/x,workdir=/w\n":  false,
		"1 0 0:8 / / rw - overlay none rw,lowerdir=/ro,upperdir=/rw/upper,workdir=/w\n":      false,
	} {
		mounts, err := mountinfo.GetMountsFromReader(strings.NewReader(table), nil)
		if got := lastsOn(mounts, "/x/state"); err != nil || got != want {
			t.Errorf("got %v, %v for\n%s", got, err, table)
		}
	}
}
