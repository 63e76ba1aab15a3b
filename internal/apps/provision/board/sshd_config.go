package board

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"unicode"
)

const (
	sshdConfig = "etc/ssh/sshd_config"

	// maxSSHDFiles ends a loop of Include lines.
	maxSSHDFiles = 256
)

// An sshdSetting is one line of sshd's configuration.
type sshdSetting struct {
	file, keyword string
	values        []string
	inMatch       bool // the line holds only for some logins, and overrides earlier lines for those
}

// opensWayIn reports whether the setting admits more than the keys in the usual files.
func (s sshdSetting) opensWayIn() bool {
	switch strings.ToLower(s.keyword) {
	case "trustedusercakeys", "authorizedkeyscommand":
		return !strings.EqualFold(s.values[0], "none")
	case "passwordauthentication", "kbdinteractiveauthentication", "challengeresponseauthentication", "hostbasedauthentication", "gssapiauthentication":
		return strings.EqualFold(s.values[0], "yes")
	case "authorizedkeysfile":
		return slices.ContainsFunc(s.values, func(file string) bool {
			return file != "none" && !slices.Contains(keyFileNames, strings.TrimPrefix(file, "%h/"))
		})
	}
	return false
}

// sshdWaysIn names the settings by which sshd admits more than the keys in the usual files.
func sshdWaysIn(root fs.FS) (ways []string) {
	reader := sshdReader{root: root}
	reader.read(sshdConfig, false)
	decided := map[string]bool{} // Outside Match, a keyword's first line counts.
	for _, s := range reader.settings {
		keyword := strings.ToLower(s.keyword)
		if s.opensWayIn() && (s.inMatch || !decided[keyword]) {
			ways = append(ways, fmt.Sprintf("sshd's %s %.200s, in /%s", s.keyword, strings.Join(s.values, " "), s.file))
		}
		if !s.inMatch {
			decided[keyword] = true
		}
	}
	if reader.files > 0 && !decided["passwordauthentication"] {
		ways = append(ways, "ssh logins by password, which /"+sshdConfig+" does not turn off")
	}
	return ways
}

// An sshdReader collects the settings of a file, and of those that the file includes.
type sshdReader struct {
	root     fs.FS
	files    int
	settings []sshdSetting
}

func (r *sshdReader) read(file string, inMatch bool) {
	content, err := fs.ReadFile(r.root, file)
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
		files, _ := fs.Glob(r.root, path.Clean(pattern)[1:]) // A malformed pattern matches nothing.
		for _, file := range files {
			r.read(file, inMatch)
		}
	}
}
