package transports

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/link"
	"github.com/nfcsecd/nfcsecd/internal/link/sim"
)

const maxTransports = 16

var (
	// KernelName matches the names that the kernel gives its adapters.
	KernelName = regexp.MustCompile(`^nfc(0|[1-9][0-9]{0,8})$`)

	// An adapter's name is part of its D-Bus path.
	namePattern = regexp.MustCompile(`^[A-Za-z0-9_]{1,32}$`)

	furtherName = regexp.MustCompile(`_[0-9]+$`)

	// An option has no slash, so a comma in a folder's name never starts one.
	lastOption = regexp.MustCompile(`(?s)^(.*), *([A-Za-z_-]+) *= *([^,/]*)$`)
)

// A Spec is one transport's setting, such as pn532:/dev/serial0,role=target.
type Spec struct {
	Rule link.RoleRule

	kind     kind
	path     string
	name     string // of its one adapter, if its kind has one
	baud     int    // zero unless the user has fixed it
	speed    sim.Speed
	adapters []string // the kernel's adapters to drive; empty means all
}

// Kind is the first word of the setting.
func (s Spec) Kind() string { return s.kind.name }

// Parse reads one setting by itself.
func Parse(setting string) (s Spec, err error) {
	end := strings.IndexAny(setting+":", ":,")
	i := slices.IndexFunc(table, func(k kind) bool { return strings.EqualFold(k.name, setting[:end]) })
	if i < 0 {
		return s, fmt.Errorf("unknown transport %q; use %s", setting, Help())
	}
	s.kind = table[i]
	if err := s.kind.checkSystem(); err != nil {
		return s, err
	}
	rest, options, err := s.kind.cutOptions(setting[end:])
	if err != nil {
		return s, fmt.Errorf("transport %q: %w", setting, err)
	}
	var hasPath bool
	switch s.path, hasPath = strings.CutPrefix(rest, ":"); {
	case s.kind.path == "" && rest != "":
		return s, fmt.Errorf("transport %q: %s takes no path, and only the options %s", setting, s.kind.name, s.kind.listOptions())
	case s.kind.path != "" && (!hasPath || s.path == "") && (rest != "" || !s.kind.pathIsOptional):
		return s, fmt.Errorf("transport %q has no %s; write %s:%[2]s", setting, s.kind.path, s.kind.name)
	}
	return s, s.takeOptions(options)
}

func (s *Spec) takeOptions(options map[string]string) (err error) {
	if name, given := options["name"]; given && (!namePattern.MatchString(name) || KernelName.MatchString(name)) {
		return fmt.Errorf("bad adapter name %q; use 1 to 32 letters, digits and _, and leave names such as nfc0 to the kernel", name)
	}
	s.name, s.Rule.CanBeCard = options["name"], s.kind.canBeCard
	s.speed, err = sim.ParseSpeed(options)
	if baud, given := options["baud"]; given {
		s.baud, err = parseBaud(baud)
	}
	if role, given := options["role"]; given && err == nil {
		s.Rule.Role, err = link.ParseRole(role)
	}
	return err
}

// cutOptions takes options off the end of text, until it has none or is the path of a file.
func (k kind) cutOptions(text string) (rest string, options map[string]string, _ error) {
	options = map[string]string{}
	for {
		m := lastOption.FindStringSubmatch(text)
		if _, err := os.Lstat(strings.TrimPrefix(text, ":")); m == nil || err == nil {
			return text, options, nil
		}
		key := strings.ToLower(m[2])
		if !slices.Contains(k.options, key) {
			return "", nil, fmt.Errorf("unknown option %q; %s has %s", m[2], k.name, k.listOptions())
		}
		if _, given := options[key]; given {
			return "", nil, fmt.Errorf("the option %s is given twice; keep one", key)
		}
		text, options[key] = m[1], m[3]
	}
}

func (k kind) listOptions() string { return strings.Join(k.options, "=, ") + "=" }

// Plan reads all of a daemon's settings for transports, and gives each adapter a name.
// role is the default, and adapters are those that the user has chosen of the kernel's.
func Plan(settings []string, role link.Role, adapters []string) (specs []Spec, _ error) {
	if len(settings) == 0 || len(settings) > maxTransports {
		return nil, fmt.Errorf("%d transports are named; name 1 to %d, such as llcp", len(settings), maxTransports)
	}
	for i, setting := range settings {
		if slices.Contains(settings[:i], setting) {
			continue
		}
		s, err := Parse(setting)
		if err == nil {
			err = s.Rule.Check(cmp.Or(s.Rule.Role, role))
		}
		if err == nil && s.kind.fixRole != nil {
			s.Rule.Fixed = true
			s.Rule.Role, err = s.kind.fixRole(cmp.Or(s.Rule.Role, role))
		}
		for _, earlier := range specs {
			err = cmp.Or(err, s.checkBeside(earlier))
		}
		if err != nil {
			return nil, err
		}
		s.adapters = adapters
		specs = append(specs, s)
	}
	if len(adapters) > 0 && !slices.ContainsFunc(specs, Spec.usesKernel) {
		return nil, errors.New("no transport uses the kernel's adapters; drop --adapter, or add --transport llcp")
	}
	nameAdapters(specs)
	return specs, nil
}

func (s Spec) usesKernel() bool { return s.kind.adapter == nil }

// checkBeside refuses two transports that would get in each other's way.
func (s Spec) checkBeside(other Spec) error {
	twoEnds := s.Rule.Fixed && s.Rule.Role != other.Rule.Role
	switch {
	case s.usesKernel() && other.usesKernel():
		return fmt.Errorf("the transports %s and %s would both drive the kernel's adapters; keep one", other.Kind(), s.Kind())
	case s.clashes(other):
		return fmt.Errorf("two transports have the name %s, or could have; give each its own", s.name)
	case s.Kind() == other.Kind() && s.kind.overlap != nil && (s.kind.overlap(s.path, other.path) || s.kind.overlap(other.path, s.path)):
		return fmt.Errorf("two %s transports would drive the same devices; keep one", s.Kind())
	case s.Kind() == other.Kind() && s.path == other.path && !twoEnds:
		return fmt.Errorf("two transports use %q; keep one", s.path)
	}
	return nil
}

// clashes reports whether two transports could give an adapter the same name.
func (s Spec) clashes(other Spec) bool {
	gives := func(s Spec, name string) bool {
		return name == s.name || s.kind.hasSeveral && furtherName.ReplaceAllString(name, "") == s.name
	}
	return s.name != "" && other.name != "" && (gives(s, other.name) || gives(other, s.name))
}

// nameAdapters gives each adapter that has no name the first default that is free.
func nameAdapters(specs []Spec) {
	for i, s := range specs {
		for n := 0; specs[i].name == "" && !s.usesKernel(); n++ {
			if s.name = s.kind.adapter(n); !slices.ContainsFunc(specs, s.clashes) {
				specs[i].name = s.name
			}
		}
	}
}
