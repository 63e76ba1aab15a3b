package provision

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"regexp"
	"strings"

	"github.com/spf13/pflag"

	"github.com/nfcsecd/nfcsecd/internal/apps/provision/plan"
	"github.com/nfcsecd/nfcsecd/internal/base/text"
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
	Wired    bool
	HostName string
	SSHKey   []string
	CAFile   string
	plan.Enterprise
	plan.Addressing

	file, labelFile, passwordFile string
}

func (o *options) addFlags(f *pflag.FlagSet) {
	f.StringVar(&o.file, "settings", "", "read the settings from the TOML `FILE`, which has the keys "+fileKeys)
	f.StringVar(&o.labelFile, "label-file", "", "read the text of the setup label from `FILE`; - is standard input")
	f.StringVar(&o.Peer, "peer", "", "change the `BOARD` with this name or ID, which was set up before")
	f.StringVar(&o.Country, "country", "", "the two-letter `CODE` of the country that the board is in")
	f.StringVar(&o.Network, "network", "", "join the Wi-Fi network `NAME`")
	f.StringVar(&o.passwordFile, "password-file", "", "read that network's password from `FILE`; - is standard input")
	f.BoolVar(&o.Hidden, "hidden", false, "that network does not announce its name; this is usually found out")
	f.StringVar(&o.Identity, "identity", "", "log in to that network as the user `NAME`, by PEAP or TTLS with MSCHAPv2")
	f.StringVar(&o.CAFile, "ca-file", "", "give the password only to a server whose certificate comes from the CA in `FILE`")
	f.StringVar(&o.ServerName, "server-name", "", "and only if that certificate has this `NAME`, or one below it")
	f.BoolVar(&o.PAP, "pap", false, "log in by TTLS with PAP, which shows that server the password itself")
	f.BoolVar(&o.Wired, "wired", false, "use the wired port that has a cable, in place of --network")
	f.StringArrayVar(&o.Addresses, "address", nil, "give the board the fixed address `CIDR`, such as 192.168.1.20/24; may be repeated")
	f.StringArrayVar(&o.Gateways, "gateway", nil, "the router's `IP` for that address; one for IPv4, and one for IPv6")
	f.StringArrayVar(&o.DNS, "dns", nil, "use the DNS server `IP`, and none that the network offers; may be repeated")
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

// readCA reads bytes, since a CA's file may be in DER.
func readCA(path string) (string, error) {
	in, done, err := text.Open(path)
	if err != nil {
		return "", fmt.Errorf("cannot read the CA file %q: %w", path, err)
	}
	defer done()
	content, err := io.ReadAll(io.LimitReader(in, maxInputFile+1))
	if err != nil {
		return "", fmt.Errorf("cannot read the CA file: %w", err)
	}
	if len(content) > maxInputFile {
		return "", fmt.Errorf("the CA file %q is over %d KiB; give only the certificates of the network's own CA", path, maxInputFile>>10)
	}
	plain, err := plan.ParseCA(content)
	if err != nil {
		return "", fmt.Errorf("the CA file %q: %w", path, err)
	}
	return plain, nil
}

// load reads every file. It returns no setup label if none is given.
func (o *options) load(flags *pflag.FlagSet) (*setupcode.Label, plan.Settings, error) {
	if err := o.checkFlags(flags); err != nil {
		return nil, plan.Settings{}, err
	}
	if o.file != "" {
		if err := o.readFile(flags); err != nil {
			return nil, plan.Settings{}, err
		}
	}
	label, err := o.loadLabel()
	if err != nil {
		return nil, plan.Settings{}, err
	}
	settings, err := o.loadSettings()
	return label, settings, err
}

func (o *options) loadLabel() (_ *setupcode.Label, err error) {
	if o.labelFile != "" {
		o.Label, err = readInput("the setup label", o.labelFile)
	}
	if err != nil || o.Label == "" && o.labelFile == "" {
		return nil, err
	}
	label, err := setupcode.ParseLabel(o.Label)
	if err != nil {
		return nil, err
	}
	if o.Peer != "" {
		return nil, errors.New("both a setup label and a peer are given; the setup label alone says which board is meant")
	}
	return &label, nil
}

func (o *options) loadSettings() (s plan.Settings, err error) {
	s = plan.Settings{
		Country: strings.ToUpper(strings.TrimSpace(o.Country)), HostName: o.HostName,
		Network: []byte(o.Network), Password: o.Password, Hidden: o.Hidden, Wired: o.Wired,
		Enterprise: o.Enterprise, Addressing: o.Addressing,
	}
	if o.passwordFile != "" {
		s.Password, err = readPassword(o.passwordFile)
	}
	if o.CAFile != "" && err == nil {
		s.CA, err = readCA(o.CAFile)
	}
	if err != nil {
		return s, err
	}
	for what, value := range map[string]string{"network's name": o.Network, "password": string(s.Password), "identity": s.Identity} {
		if value != strings.TrimSpace(value) {
			say(fmt.Sprintf("the %s starts or ends with a space, and is used as it is", what))
		}
	}
	s.Keys, err = readKeys(o.SSHKey)
	return s, err
}

func (o *options) checkFlags(flags *pflag.FlagSet) (err error) {
	fromInput := 0
	flags.Visit(func(f *pflag.Flag) {
		if f.Value.String() == "" && f.Name != "socket" {
			err = fmt.Errorf("--%s is empty; give a value, or leave it out", f.Name)
		}
	})
	for _, path := range append([]string{o.file, o.labelFile, o.passwordFile, o.CAFile}, o.SSHKey...) {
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
