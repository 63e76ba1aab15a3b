package doctor

import (
	"slices"
	"strconv"

	"github.com/nfcsecd/nfcsecd/internal/api/report"
)

const editConfig = "sudoedit /etc/nfcsec/nfcsecd.toml && sudo systemctl restart nfcsecd"

// IsStarting reports whether a transport has yet to say what it has found. A PN532 that is silent takes seconds.
func IsStarting(s report.Status) bool {
	unreported := map[string]int{}
	for _, kind := range s.Transports {
		unreported[kind]++
	}
	for _, a := range s.Adapters {
		if a.Port != "" {
			unreported["pn532"]--
		} else if a.Profile == "pcsc" {
			unreported["pcsc"]--
		}
	}
	return unreported["pn532"] > 0 || unreported["pcsc"] > 0
}

// settings names the place in which the user has chosen the transports.
func (e *examination) settings() string {
	if e.OwnDevice {
		return "the command line"
	}
	return "the config"
}

// addTransport says how to use a further transport.
func (e *examination) addTransport(setting string) (advice, cure string) {
	kinds := e.Status.Transports
	switch {
	case e.OwnDevice:
		return transportFlag(setting)
	case len(kinds) == 0 || slices.Equal(kinds, []string{"llcp"}):
		return `put the line transport = ["llcp", ` + strconv.Quote(setting) + `] at the top of the config`, editConfig
	}
	return "add " + strconv.Quote(setting) + " to the config's list transport = [...]", editConfig
}

// replaceTransport says how to use another transport in place of a wrong one.
func (e *examination) replaceTransport(setting string) (advice, cure string) {
	if e.OwnDevice {
		return transportFlag(setting)
	}
	return "set transport = " + strconv.Quote(setting), editConfig
}

func transportFlag(setting string) (advice, cure string) {
	flag := "--transport " + quote(setting)
	return "give " + flag, "nfcsec doctor " + flag
}
