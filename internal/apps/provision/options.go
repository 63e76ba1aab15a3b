package provision

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
	"github.com/nfcsecd/nfcsecd/internal/base/tomlfile"
	"github.com/nfcsecd/nfcsecd/internal/trust/cert"
	"github.com/nfcsecd/nfcsecd/internal/trust/setupcode"
)

const maxInputFile = 64 << 10

// options are set-up's flags, and the keys of its file. A flag wins.
type options struct {
	Label    string
	Peer     string
	Country  string
	Network  string
	Password plan.Password
	Hidden   bool
	HostName string
	SSHKey   []string

	file, labelFile, passwordFile string
}

const fileKeys = "label, peer, country, network, password, hidden, host_name and ssh_key"

func (o *options) addFlags(f *pflag.FlagSet) {
	f.StringVar(&o.file, "settings", "", "read the settings from the TOML `FILE`, which has the keys "+fileKeys)
	f.StringVar(&o.labelFile, "label-file", "", "read the text of the setup label from `FILE`; - is standard input")
	f.StringVar(&o.Peer, "peer", "", "change the `BOARD` with this name or ID, which was set up before")
	f.StringVar(&o.Country, "country", "", "the two-letter `CODE` of the country that the board is in")
	f.StringVar(&o.Network, "network", "", "join the Wi-Fi network `NAME`")
	f.StringVar(&o.passwordFile, "password-file", "", "read that network's password from `FILE`; - is standard input")
	f.BoolVar(&o.Hidden, "hidden", false, "that network does not announce its name; this is usually found out")
	f.StringVar(&o.HostName, "host-name", "", "call the board `NAME`")
	f.StringArrayVar(&o.SSHKey, "ssh-key", nil, "admit the public keys in `FILE`, and no others; may be repeated (default on a new board ~/.ssh/id_*.pub)")
}

// readInput reads a small file, or standard input for -. No error quotes the path, which may be the secret itself.
func readInput(what, path string) (string, error) {
	content, err := text.ReadFile(path, maxInputFile)
	if errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("cannot read the file with %s: %w; name a file, since other users can see a command line", what, err)
	}
	if err != nil {
		return "", fmt.Errorf("cannot read the file with %s: %w", what, err)
	}
	return string(content), nil
}

// readFile fills in what the flags have left out. No error quotes a value.
func (o *options) readFile(flags *pflag.FlagSet) error {
	content, err := readInput("the settings", o.file)
	if err != nil {
		return err
	}
	entries := 0
	err = tomlfile.Walk([]byte(content), func(entry tomlfile.Entry) error {
		entries++
		key := strings.ToLower(entry.Name())
		if flags.Changed(strings.ReplaceAll(key, "_", "-")) {
			return new(options).set(key, entry) // The flag wins, so the entry is only checked.
		}
		return o.set(key, entry)
	})
	if err != nil {
		return fmt.Errorf("%q, %w", o.file, err)
	}
	if entries == 0 {
		return fmt.Errorf("%q has no settings; the keys are %s", o.file, fileKeys)
	}
	return nil
}

// set takes one entry of the settings file. It refuses an empty value, which a template gives for a
// variable that is not set. Only the password may be empty, for an open network.
func (o *options) set(key string, entry tomlfile.Entry) (err error) {
	texts := map[string]*string{
		"label": &o.Label, "peer": &o.Peer, "country": &o.Country,
		"network": &o.Network, "password": (*string)(&o.Password), "host_name": &o.HostName,
	}
	var empty bool
	switch field := texts[key]; {
	case key == "hidden":
		o.Hidden, err = entry.Bool()
	case key == "ssh_key":
		o.SSHKey, err = entry.List()
		empty = len(o.SSHKey) == 0 || slices.Contains(o.SSHKey, "")
		for i, source := range o.SSHKey {
			o.SSHKey[i] = besideFile(o.file, source)
		}
	case field != nil && !entry.IsHeader:
		*field, err = entry.Text()
		empty = *field == "" || key == "country" && strings.TrimSpace(*field) == ""
	default:
		return errors.New("unknown key; the keys are " + fileKeys)
	}
	if err != nil {
		return fmt.Errorf("bad value for %s: %w", key, err)
	}
	if empty && key != "password" {
		return fmt.Errorf("there is an empty %s; give a value, or leave the key out", key)
	}
	return nil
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

func ownKeyFiles() (paths []string) {
	files, _ := fs.Glob(os.DirFS(cmp.Or(home(), "/")), ".ssh/id_*.pub") // The pattern is well formed.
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
		o.Label, err = readInput("the setup label", o.labelFile)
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
		return nil, s, errors.New("both a setup label and a peer are given; the setup label alone says which board is meant")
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
