package plan

import (
	"bytes"
	"encoding/json"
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
	maxLoginPassword         = 256
	maxKeys                  = 16
)

// Settings are what a board is given. An empty field leaves what it has.
type Settings struct {
	Country  string   `json:"country,omitempty"`
	Network  []byte   `json:"network,omitempty"`
	Password Password `json:"password,omitempty"`
	Hidden   bool     `json:"hidden,omitempty"`
	Wired    bool     `json:"wired,omitempty"`
	Enterprise
	Addressing
	HostName string   `json:"host_name,omitempty"`
	Keys     []string `json:"keys,omitempty"` // lines for authorized_keys, which replace all others
}

// HasNetwork reports whether the settings name a network, wired or not.
func (s Settings) HasNetwork() bool { return len(s.Network) > 0 || s.Wired }

// optionalKeys are the keys of a request that not every release knows, with the test of whether
// settings use each. A board would pass over a key that it does not know.
var optionalKeys = []struct {
	name   string
	isUsed func(Settings) bool
}{
	{"wired", func(s Settings) bool { return s.Wired }},
	{"address", func(s Settings) bool { return len(s.Addresses) > 0 }},
	{"gateway", func(s Settings) bool { return len(s.Gateways) > 0 }},
	{"dns", func(s Settings) bool { return len(s.DNS) > 0 }},
	{"identity", func(s Settings) bool { return s.Identity != "" }},
}

// OptionalKeys returns what this release puts in Hello.Takes.
func OptionalKeys() (names []string) {
	for _, key := range optionalKeys {
		names = append(names, key.name)
	}
	return names
}

// CheckTaken fails if a board would pass over one of the settings.
func (s Settings) CheckTaken(hello Hello) error {
	var lacking []string
	for _, key := range optionalKeys {
		if key.isUsed(s) && !slices.Contains(hello.Takes, key.name) {
			lacking = append(lacking, "--"+key.name)
		}
	}
	if len(lacking) == 0 {
		return nil
	}
	return Fail(BadSettings, fmt.Sprintf("the board's nfcsec-provision is older, and lacks %s, so nothing was changed; upgrade it, or do without", strings.Join(lacking, " and ")))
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
	checks := []func() error{s.checkNetwork, s.CheckPassword, s.checkEnterprise, s.Addressing.Check, s.checkLogin, s.checkSize}
	for _, check := range checks {
		if err := check(); err != nil {
			return Fail(BadSettings, err.Error())
		}
	}
	return nil
}

func (s Settings) checkNetwork() error {
	forWiFi := s.Password != "" || s.Hidden || s.Enterprise != Enterprise{}
	switch {
	case len(s.Network) > maxName:
		return fmt.Errorf("the network's name has %d bytes, and Wi-Fi allows %d; check it", len(s.Network), maxName)
	case bytes.ContainsAny(s.Network, "\x00\r\n"):
		return errors.New("the network's name has a line break or a zero byte; write it on one line")
	case s.Wired && len(s.Network) > 0:
		return errors.New("both wired and a Wi-Fi network are given; set one up, and then the other")
	case s.Wired && forWiFi:
		return errors.New("a password, an identity or hidden is given, but those are only for Wi-Fi; leave them out with wired")
	case len(s.Network) == 0 && forWiFi:
		return errors.New("a password, an identity or hidden is given, but no network; name it too")
	case !s.HasNetwork() && !s.LeavesAllToNetwork():
		return errors.New("an address, a gateway or a DNS server is given, but not its network; give --network or --wired too")
	}
	return CheckCountry(s.Country)
}

func (s Settings) checkLogin() error {
	if s.HostName != "" && !hostName.MatchString(s.HostName) {
		return fmt.Errorf("bad host name %.80q; use 1 to 63 of a-z, 0-9 and -, with no - at either end", s.HostName)
	}
	if len(s.Keys) > maxKeys {
		return fmt.Errorf("there are %d ssh keys; give at most %d", len(s.Keys), maxKeys)
	}
	for _, key := range s.Keys {
		parsed, _ := ParseKeys([]byte(key)) // A key that is refused gives none.
		if !slices.Equal(parsed, []string{key}) {
			return errors.New("an ssh key is not one plain line")
		}
	}
	return nil
}

func (s Settings) checkSize() error {
	const restOfRequest = 512
	encoded, _ := json.Marshal(s) // Every value has an encoding.
	if len(encoded) > maxLine-restOfRequest {
		return fmt.Errorf("the settings are over %d KiB in all; give fewer ssh keys or certificates", maxLine>>10)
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

// CheckPassword admits an empty one too. An error never quotes the password.
func (s Settings) CheckPassword() error {
	password := string(s.Password)
	switch {
	case strings.ContainsAny(password, "\x00\r\n") || !utf8.ValidString(password):
		return errors.New("the password has a line break, or is not text; write it alone on one line")
	case s.Identity != "" && len(password) > maxLoginPassword:
		return fmt.Errorf("the password has %d bytes, and may have %d; check it", len(password), maxLoginPassword)
	case s.Identity != "" || password == "" || rawKey.MatchString(password):
		return nil
	case len(password) < minPassword || len(password) > maxPassword:
		return fmt.Errorf("the password has %d bytes, and Wi-Fi takes %d to %d, or 64 hex digits; check it", len(password), minPassword, maxPassword)
	}
	return nil
}
