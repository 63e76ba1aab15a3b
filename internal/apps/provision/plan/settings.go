package plan

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/language"
)

const (
	maxName                  = 32
	minPassword, maxPassword = 8, 63
	maxKeys                  = 16
)

// Settings are what a board is given. An empty field leaves what it has.
type Settings struct {
	Country  string   `json:"country,omitempty"`
	Network  []byte   `json:"network,omitempty"`
	Password Password `json:"password,omitempty"`
	Hidden   bool     `json:"hidden,omitempty"`
	HostName string   `json:"host_name,omitempty"`
	Keys     []string `json:"keys,omitempty"` // lines for authorized_keys, which replace all others
}

// A Password does not show when it is printed.
type Password string

// Format keeps the password out of logs and messages.
func (Password) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(password)") }

var (
	rawKey   = regexp.MustCompile(`^[0-9A-Fa-f]{64}$`)
	hostName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9-]{0,61}[A-Za-z0-9])?$`)
)

// Check refuses what no board could use.
func (s Settings) Check() error {
	var err error
	switch {
	case len(s.Network) > maxName:
		err = fmt.Errorf("the network's name has %d bytes, and Wi-Fi allows %d; check it", len(s.Network), maxName)
	case bytes.ContainsAny(s.Network, "\x00\r\n"):
		err = errors.New("the network's name has a line break or a zero byte; write it on one line")
	case len(s.Network) == 0 && (s.Password != "" || s.Hidden):
		err = errors.New("a password or hidden is given, but no network; name it too")
	case s.HostName != "" && !hostName.MatchString(s.HostName):
		err = fmt.Errorf("bad host name %.80q; use 1 to 63 of a-z, 0-9 and -, with no - at either end", s.HostName)
	case len(s.Keys) > maxKeys:
		err = fmt.Errorf("there are %d ssh keys; give at most %d", len(s.Keys), maxKeys)
	default:
		err = cmp.Or(CheckCountry(s.Country), s.Password.Check())
	}
	for _, key := range s.Keys {
		if parsed, _ := ParseKeys([]byte(key)); err == nil && !slices.Equal(parsed, []string{key}) {
			err = errors.New("an ssh key is not one plain line")
		}
	}
	if err != nil {
		return Fail(BadSettings, err.Error())
	}
	return nil
}

// CheckCountry admits an empty one too.
func CheckCountry(code string) error {
	region, err := language.ParseRegion(code)
	switch {
	case code == "":
		return nil
	case code == "UK":
		return errors.New("the United Kingdom's code is GB")
	case err != nil || !region.IsCountry() || region.String() != code:
		return fmt.Errorf("bad country %.40q; give its two letters, such as DE, GB or US", code)
	}
	return nil
}

// Check admits an empty one too. An error never quotes it.
func (p Password) Check() error {
	switch s := string(p); {
	case strings.ContainsAny(s, "\x00\r\n") || !utf8.ValidString(s):
		return errors.New("the password has a line break, or is not text; write it alone on one line")
	case s != "" && !rawKey.MatchString(s) && (len(s) < minPassword || len(s) > maxPassword):
		return fmt.Errorf("the password has %d bytes, and Wi-Fi takes %d to %d, or 64 hex digits; check it", len(s), minPassword, maxPassword)
	}
	return nil
}
