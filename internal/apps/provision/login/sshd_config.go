package login

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"unicode"
)

const (
	// ConfigFile is sshd's, below a root.
	ConfigFile = "etc/ssh/sshd_config"

	// DropIn is the file that prepare adds.
	DropIn = "etc/ssh/sshd_config.d/10-nfcsec-provision.conf"
	// NoPasswords is the content of DropIn.
	NoPasswords = "# Every copy of an image has the same passwords.\nPasswordAuthentication no\nKbdInteractiveAuthentication no\n"

	// maxSSHDFiles ends a loop of Include lines.
	maxSSHDFiles = 256
)

// An sshdSetting is one line of sshd's configuration.
type sshdSetting struct {
	file, keyword string
	values        []string
	inMatch       bool // the line holds only for some logins, and overrides earlier lines for those
}

func (s sshdSetting) String() string {
	return fmt.Sprintf("sshd's %s %.200s, in /%s", s.keyword, strings.Join(s.values, " "), s.file)
}

func (s sshdSetting) admitsPasswords() bool {
	switch strings.ToLower(s.keyword) {
	case "passwordauthentication", "kbdinteractiveauthentication", "challengeresponseauthentication":
		return strings.EqualFold(s.values[0], "yes")
	}
	return false
}

// opensWayIn reports whether the setting admits more than the keys in the usual files.
func (s sshdSetting) opensWayIn() bool {
	switch strings.ToLower(s.keyword) {
	case "trustedusercakeys", "authorizedkeyscommand":
		return !strings.EqualFold(s.values[0], "none")
	case "hostbasedauthentication", "gssapiauthentication":
		return strings.EqualFold(s.values[0], "yes")
	case "authorizedkeysfile":
		return slices.ContainsFunc(s.values, func(file string) bool {
			return file != "none" && !slices.Contains(keyFileNames, strings.TrimPrefix(file, "%h/"))
		})
	}
	return s.admitsPasswords()
}

// A Config is sshd's configuration as its files have it, for all users. It is for an image, whose
// sshd cannot be run, and for the users that sshd was not asked about.
type Config struct {
	exists bool
	first  map[string]sshdSetting // outside Match, by keyword in lower case
	lines  []sshdSetting          // those that count for some login
}

// ReadConfig reads the files below a root.
func ReadConfig(root fs.FS) Config {
	reader := sshdReader{root: root}
	reader.read(ConfigFile, false)
	c := Config{exists: reader.files > 0, first: map[string]sshdSetting{}}
	for _, s := range reader.settings {
		keyword := strings.Replace(strings.ToLower(s.keyword), "challengeresponse", "kbdinteractive", 1) // One is the other's old name.
		_, isDecided := c.first[keyword]
		if s.inMatch || !isDecided {
			c.lines = append(c.lines, s)
		}
		if !s.inMatch && !isDecided {
			c.first[keyword] = s
		}
	}
	return c
}

// Settings returns what holds outside every Match block, with sshd's defaults for keys and passwords.
func (c Config) Settings() Settings {
	settings := Settings{"authorizedkeysfile": keyFileNames, "passwordauthentication": {"yes"}, "kbdinteractiveauthentication": {"yes"}}
	for keyword, s := range c.first {
		settings[keyword] = s.values
		if s.admitsPasswords() {
			settings[keyword] = []string{"yes"} // The file may have capitals.
		}
	}
	return settings
}

func (c Config) describe(matches func(sshdSetting) bool) (lines []string) {
	for _, s := range c.lines {
		if matches(s) {
			lines = append(lines, s.String())
		}
	}
	_, isDecided := c.first["passwordauthentication"]
	if c.exists && !isDecided {
		lines = append(lines, "ssh logins by password, which /"+ConfigFile+" does not turn off")
	}
	return lines
}

// PasswordSettings names the lines below a root by which sshd takes some user's password.
func PasswordSettings(root fs.FS) []string {
	return limit(ReadConfig(root).describe(sshdSetting.admitsPasswords))
}

// PasswordMatches names those of the PasswordSettings that are in a Match block, where no other line can undo them.
func PasswordMatches(root fs.FS) (lines []string) {
	for _, s := range ReadConfig(root).lines {
		if s.inMatch && s.admitsPasswords() {
			lines = append(lines, s.String())
		}
	}
	return limit(lines)
}

// DropInWouldCount reports whether sshd would read DropIn before any line that admits passwords.
func DropInWouldCount(root fs.FS) bool {
	reader := sshdReader{root: root, withDropIn: true}
	reader.read(ConfigFile, false)
	for _, s := range reader.settings {
		if !s.inMatch && (s.file == DropIn || s.admitsPasswords()) {
			return s.file == DropIn
		}
	}
	return false
}

// sshdWaysIn names the settings by which sshd admits more than the keys in the usual files.
func sshdWaysIn(root fs.FS) []string { return ReadConfig(root).describe(sshdSetting.opensWayIn) }

// An sshdReader collects the settings of a file, and of those that the file includes.
type sshdReader struct {
	root       fs.FS
	withDropIn bool // DropIn is taken to exist

	files    int
	settings []sshdSetting
}

func (r *sshdReader) read(file string, inMatch bool) {
	content, err := fs.ReadFile(r.root, file)
	if r.withDropIn && file == DropIn {
		content, err = []byte(NoPasswords), nil
	}
	if err != nil || r.files == maxSSHDFiles {
		return
	}
	r.files++
	isSeparator := func(c rune) bool { return unicode.IsSpace(c) || c == '=' || c == '"' }
	for line := range strings.Lines(string(content)) {
		line, _, _ = strings.Cut(line, "#")
		words := strings.FieldsFunc(line, isSeparator)
		switch {
		case len(words) < 2:
		case strings.EqualFold(words[0], "match"):
			inMatch = true
		case strings.EqualFold(words[0], "include"):
			r.include(words[1:], inMatch)
		default:
			r.settings = append(r.settings, sshdSetting{file, words[0], words[1:], inMatch})
		}
	}
}

func (r *sshdReader) include(patterns []string, inMatch bool) {
	for _, pattern := range patterns {
		if !path.IsAbs(pattern) {
			pattern = path.Join("/etc/ssh", pattern)
		}
		pattern = path.Clean(pattern)[1:]
		files, _ := fs.Glob(r.root, pattern) // A malformed pattern matches nothing.
		if matches, _ := path.Match(pattern, DropIn); matches && r.withDropIn {
			files = append(files, DropIn)
			slices.Sort(files)
		}
		for _, file := range files {
			r.read(file, inMatch)
		}
	}
}
