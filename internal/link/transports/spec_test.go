package transports

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfcsecd/nfcsecd/internal/link"
)

func describe(specs []Spec) string {
	var list []string
	for _, s := range specs {
		list = append(list, fmt.Sprintf("%s|%s|%s|%s", s.Kind(), s.path, s.name, s.Rule.Role))
	}
	return strings.Join(list, " ")
}

func TestSettings(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := os.WriteFile("tty,id=7", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for settings, want := range map[string]string{
		"llcp":                              "llcp|||",
		"llcp;llcp":                         "llcp|||",
		"native":                            "native|||initiator",
		"LLCP, Role = Target":               "llcp|||target",
		"pn532:/dev/ttyAMA0,role=target":    "pn532|/dev/ttyAMA0|pn532|target",
		"sim:air,role=target,name=Left":     "sim|air|Left|target",
		"sim:air;sim:air,role=target":       "sim|air|sim0|initiator sim|air|sim1|target",
		"sim:a;sim:b,name=sim0;sim:c":       "sim|a|sim1|initiator sim|b|sim0|initiator sim|c|sim2|initiator",
		"pn532:a;llcp;pn532:b,role=auto":    "pn532|a|pn532| llcp||| pn532|b|pn532_1|auto",
		"sim:/tmp/a,b":                      "sim|/tmp/a,b|sim0|initiator",
		"sim:/tmp/a,":                       "sim|/tmp/a,|sim0|initiator",
		"sim:/tmp/a,role=target/air":        "sim|/tmp/a,role=target/air|sim0|initiator",
		"sim:/tmp/a,b:c,role=target":        "sim|/tmp/a,b:c|sim0|target",
		"pcsc":                              "pcsc||pcsc0|initiator",
		"pcsc,name=Desk":                    "pcsc||Desk|initiator",
		"pcsc:ACR 1252;pcsc:uTrust":         "pcsc|ACR 1252|pcsc0|initiator pcsc|uTrust|pcsc1|initiator",
		"pn532:a,name=pcsc0_2;pcsc":         "pn532|a|pcsc0_2| pcsc||pcsc1|initiator",
		"pn532:a,baud=115200,role=card":     "pn532|a|pn532|card",
		"pn532:tty,id=7":                    "pn532|tty,id=7|pn532|",
		"pn532:tty,id=7,name=door":          "pn532|tty,id=7|door|",
		"pn532:/dev/serial/by-path/pci-0:1": "pn532|/dev/serial/by-path/pci-0:1|pn532|",
	} {
		if specs, err := Plan(strings.Split(settings, ";"), link.Initiator, nil); err != nil || describe(specs) != want {
			t.Errorf("%q gave %q, %v; want %q", settings, describe(specs), err, want)
		}
	}
}

func TestMistakes(t *testing.T) {
	for settings, want := range map[string]string{
		"radio":                                  `unknown transport "radio"; use llcp for`,
		"":                                       `unknown transport ""`,
		"sim:":                                   "write sim:PATH",
		"pn532,role=target":                      "write pn532:DEVICE",
		"llcp:nfc0":                              "llcp takes no path",
		"llcp,target":                            "only the options role=",
		"llcp,name=x":                            `unknown option "name"; llcp has role=`,
		"pn532:/dev/x,rol=target":                `unknown option "rol"; pn532 has role=, name=`,
		"pn532:x,speed=1,role=auto":              `unknown option "speed"`,
		"pn532:x,role=":                          `unknown role ""`,
		"pn532:x,role=auto,role=target":          "role is given twice",
		"pn532:x,name=my-door":                   `bad adapter name "my-door"`,
		"pn532:x,name=":                          "bad adapter name",
		"pn532:x,name=nfc0":                      "bad adapter name",
		"pn532:x,name=a;pn532:y,name=a":          "two transports have the name a",
		"pn532:x;pn532:x,role=target":            `two transports use "x"`,
		"pcsc:":                                  "write pcsc:NAME",
		"pcsc;pcsc:ACR":                          "would drive the same devices",
		"pcsc,role=target":                       "cannot be a target",
		"pcsc,name=a;sim:x,role=target,name=a_1": "or could have",
		"llcp,role=card":                         "only a PN532 board has the role card",
		"pn532:x,baud=9600":                      "use 115200, 230400, 460800 or 921600",
		"sim:x,role=target,rate=10kB":            "bytes a second",
		"sim:x,role=target,delay=25":             "with its unit",
		"llcp;native":                            "both drive the kernel's adapters",
		"sim:air":                                "needs fixed roles",
		"native,role=target":                     "cannot be a target",
		strings.Repeat("llcp;", 16) + "x":        "name 1 to 16",
	} {
		if _, err := Plan(strings.Split(settings, ";"), link.Auto, nil); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", settings, err, want)
		}
	}
}

func TestChosenAdaptersNeedAKernelTransport(t *testing.T) {
	chosen := []string{"nfc1"}
	if specs, err := Plan([]string{"pn532:x", "llcp"}, link.Auto, chosen); err != nil || !slices.Equal(specs[1].adapters, chosen) {
		t.Errorf("got %+v, %v", specs, err)
	}
	if _, err := Plan([]string{"pn532:x"}, link.Auto, chosen); err == nil || !strings.Contains(err.Error(), "drop --adapter") {
		t.Errorf("got %v", err)
	}
}

func FuzzSetting(f *testing.F) {
	f.Add("sim:a,b,role=target,name=left")
	f.Fuzz(func(t *testing.T, setting string) {
		specs, err := Plan([]string{setting}, link.Target, nil)
		if err == nil && (!strings.Contains(setting, specs[0].path) || !specs[0].usesKernel() && !namePattern.MatchString(specs[0].name)) {
			t.Errorf("%q gave %s", setting, describe(specs))
		}
	})
}
