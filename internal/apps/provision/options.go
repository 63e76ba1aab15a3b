package provision

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const maxInputFile = 64 << 10

// options are set-up's flags, and the keys of its file. A flag wins.
type options struct {
	Label    string        `toml:"label"`
	Peer     string        `toml:"peer"`
	Country  string        `toml:"country"`
	Network  string        `toml:"network"`
	Password plan.Password `toml:"password"`
	Hidden   bool          `toml:"hidden"`
	HostName string        `toml:"host_name"`
	SSHKey   stringOrList  `toml:"ssh_key"`

	file, labelFile, passwordFile string
}

const fileKeys = "label, peer, country, network, password, hidden, host_name and ssh_key"

// A stringOrList takes one string as a list of one.
type stringOrList []string

func (l *stringOrList) UnmarshalText(text []byte) error {
	*l = append(*l, string(text))
	return nil
}

func (o *options) addFlags(f *pflag.FlagSet) {
	f.StringVar(&o.file, "settings", "", "read the settings from the TOML `FILE`, which has the keys "+fileKeys)
	f.StringVar(&o.labelFile, "label-file", "", "read the text of the board's label from `FILE`; - is standard input")
	f.StringVar(&o.Peer, "peer", "", "change the `BOARD` with this name or ID, which was set up before")
	f.StringVar(&o.Country, "country", "", "the two-letter `CODE` of the country that the board is in")
	f.StringVar(&o.Network, "network", "", "join the Wi-Fi network `NAME`")
	f.StringVar(&o.passwordFile, "password-file", "", "read that network's password from `FILE`; - is standard input")
	f.BoolVar(&o.Hidden, "hidden", false, "that network does not announce its name; this is usually found out")
	f.StringVar(&o.HostName, "host-name", "", "call the board `NAME`")
	f.StringArrayVar((*[]string)(&o.SSHKey), "ssh-key", nil, "admit the public keys in `FILE`, and no others; may be repeated (default on a new board ~/.ssh/id_*.pub)")
}

// readInput reads a small file, or standard input for -.
func readInput(what, path string) (string, error) {
	in := os.Stdin
	if path != "-" {
		var err error
		if in, err = os.Open(path); err != nil { // The path is not quoted, in case it is the secret itself.
			return "", fmt.Errorf("cannot read the file with %s: %w; name a file, since other users can see a command line", what, errors.Unwrap(err))
		}
		defer in.Close()
	}
	content, err := io.ReadAll(io.LimitReader(in, maxInputFile+1))
	switch {
	case err != nil:
		return "", fmt.Errorf("cannot read the file with %s: %w", what, errors.Unwrap(err))
	case len(content) > maxInputFile:
		return "", fmt.Errorf("the file with %s has over %d bytes; name another", what, maxInputFile)
	}
	plain, err := plan.ReadText(content)
	if err != nil {
		return "", fmt.Errorf("the file with %s: %w", what, err)
	}
	return plain, nil
}

// readFile fills in what the flags have left out. No error quotes a value.
func (o *options) readFile(flags *pflag.FlagSet) error {
	plain, err := readInput("the settings", o.file)
	if err != nil {
		return err
	}
	var stored options
	err = toml.NewDecoder(strings.NewReader(plain)).DisallowUnknownFields().Decode(&stored)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("%q, line %d: unknown key; the keys are %s", o.file, line, fileKeys)
	} else if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf(`%q, line %d: a key comes twice, or this is not TOML; write key = "value" with straight quotes, or 'value' if it has a backslash`, o.file, line)
	} else if err != nil {
		return fmt.Errorf(`%q: a key comes twice, or has a value of the wrong kind; write each once, and its text in quotes`, o.file)
	}
	if reflect.ValueOf(stored).IsZero() {
		return fmt.Errorf("%q has no settings; the keys are %s", o.file, fileKeys)
	}
	if key := emptyKey(plain); key != "" {
		return fmt.Errorf("%q has an empty %s; give a value, or leave the key out", o.file, key)
	}
	o.Label, o.Password = stored.Label, stored.Password
	o.Peer, o.Country, o.Network, o.HostName = cmp.Or(o.Peer, stored.Peer), cmp.Or(o.Country, stored.Country), cmp.Or(o.Network, stored.Network), cmp.Or(o.HostName, stored.HostName)
	if !flags.Changed("hidden") {
		o.Hidden = stored.Hidden
	}
	if len(o.SSHKey) == 0 {
		for _, key := range stored.SSHKey {
			o.SSHKey = append(o.SSHKey, besideFile(o.file, key))
		}
	}
	return nil
}

// emptyKey returns a key of valid settings that has no value, as when a template's variable was
// not set, or "". An empty password is that of an open network.
func emptyKey(settings string) string {
	const absent = "absent"
	o := options{Label: absent, Peer: absent, Country: absent, Network: absent, HostName: absent, SSHKey: stringOrList{absent}}
	_ = toml.Unmarshal([]byte(settings), &o) // The caller has read them once.
	keys := []string{"label", "peer", "country", "network", "host_name"}
	if i := slices.Index([]string{o.Label, o.Peer, strings.TrimSpace(o.Country), o.Network, o.HostName}, ""); i >= 0 {
		return keys[i]
	}
	if len(o.SSHKey) == 0 || slices.Contains(o.SSHKey, "") {
		return "ssh_key"
	}
	return ""
}

// isKeyText reports whether a value of ssh_key is a key itself, and not a path.
func isKeyText(value string) bool {
	return strings.Contains(value, " AAAA") || cert.IsPrivateKey([]byte(value))
}

func besideFile(file, path string) string {
	if rest, inHome := strings.CutPrefix(path, "~/"); inHome {
		return filepath.Join(home(), rest)
	} else if filepath.IsAbs(path) || isKeyText(path) {
		return path
	}
	return filepath.Join(filepath.Dir(file), path)
}

// home returns that of the person at the keyboard, under sudo too.
func home() string {
	if u, err := user.Lookup(os.Getenv("SUDO_USER")); err == nil && os.Geteuid() == 0 {
		return u.HomeDir
	}
	return os.Getenv("HOME")
}

func readKeys(sources []string) (keys []string, _ error) {
	for _, source := range sources {
		content, name := source, "the ssh key"
		if !isKeyText(source) {
			var err error
			if content, err = readInput(fmt.Sprintf("the ssh key, %q", source), source); err != nil {
				return nil, err
			}
			name = strconv.Quote(source)
		}
		more, err := plan.ParseKeys([]byte(content))
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		keys = append(keys, slices.DeleteFunc(more, func(key string) bool { return slices.Contains(keys, key) })...)
	}
	return keys, nil
}

func ownKeyFiles() []string {
	files, _ := fs.Glob(os.DirFS(cmp.Or(home(), "/")), ".ssh/id_*.pub") // The pattern is well formed.
	var paths []string
	for _, file := range files {
		if !strings.HasSuffix(file, "-cert.pub") && !strings.Contains(file, "id_dsa") {
			paths = append(paths, filepath.Join(home(), file))
		}
	}
	return paths
}

// load reads every file, and checks all that can be checked without the board.
func (o *options) load(flags *pflag.FlagSet) (label *setupcode.Label, s plan.Settings, err error) {
	if err := o.checkFlags(flags); err != nil {
		return nil, s, err
	}
	if o.file != "" {
		err = o.readFile(flags)
	}
	if o.labelFile != "" && err == nil {
		o.Label, err = readInput("the label", o.labelFile)
	}
	if o.passwordFile != "" && err == nil {
		o.Password, err = readPassword(o.passwordFile)
	}
	if (o.Label != "" || o.labelFile != "") && err == nil {
		label = new(setupcode.Label)
		*label, err = setupcode.ParseLabel(o.Label)
	}
	if err != nil {
		return nil, s, err
	}
	if label != nil && o.Peer != "" {
		return nil, s, errors.New("both a label and a peer are given; the label alone says which board is meant")
	}
	s = plan.Settings{Country: strings.ToUpper(strings.TrimSpace(o.Country)), Network: []byte(o.Network), Password: o.Password, Hidden: o.Hidden, HostName: o.HostName}
	if s.Keys, err = readKeys(o.SSHKey); err != nil {
		return nil, s, err
	}
	for what, value := range map[string]string{"network's name": o.Network, "password": string(o.Password)} {
		if value != strings.TrimSpace(value) {
			say(fmt.Sprintf("the %s starts or ends with a space, and is used as it is", what))
		}
	}
	return label, s, s.Check()
}

func (o *options) checkFlags(flags *pflag.FlagSet) (err error) {
	fromInput := 0
	flags.Visit(func(f *pflag.Flag) {
		if f.Value.String() == "" && f.Name != "socket" {
			err = fmt.Errorf("--%s is empty; give a value, or leave it out", f.Name)
		}
	})
	for _, path := range append([]string{o.file, o.labelFile, o.passwordFile}, o.SSHKey...) {
		if path == "-" {
			fromInput++
		}
	}
	if fromInput > 1 {
		return errors.New("standard input is named twice; put the rest in files")
	}
	return err
}

// blankLines matches those at either end of a text, with the line ends beside them.
var blankLines = regexp.MustCompile(`^([ \t]*\n)+|(\n[ \t]*)+$`)

func readPassword(path string) (plan.Password, error) {
	if path == "-" && onTerminal() {
		typed, err := ask(context.Background(), "Password:", true)
		return plan.Password(typed), err
	}
	content, err := readInput("the password", path)
	if content = blankLines.ReplaceAllString(content, ""); err == nil && content == "" {
		err = errors.New("the file with the password is empty; for an open network, leave it out")
	}
	return plan.Password(content), err
}
