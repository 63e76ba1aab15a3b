// Package allow has the list of services that a trusted peer may open.
package allow

import (
	"fmt"
	"slices"
	"strings"

	"github.com/nfcsecd/nfcsecd/internal/api/fault"
	"github.com/nfcsecd/nfcsecd/internal/api/line"
)

// The limits of a list.
const (
	MaxServices = 64
	MaxLen      = 512
)

// A List is All, None, or service names in order and separated by commas. The empty List
// stands for one that was not given, and has no service.
type List string

// The two lists that name no service.
const (
	All  List = "all"
	None List = "none"
)

// Parse reads a list as someone typed it.
func Parse(typed string) (List, error) {
	var services []string
	for item := range strings.SplitSeq(typed, ",") {
		services = append(services, strings.ToLower(strings.TrimSpace(item)))
	}
	slices.Sort(services)
	services = slices.Compact(services)
	list := strings.Join(services, ",")
	switch {
	case list == "":
		return "", fault.New(fault.BadRequest, "the list of services is empty; write all, none, or names such as ssh,files")
	case len(services) > MaxServices || len(list) > MaxLen:
		return "", fault.New(fault.TooLong, fmt.Sprintf("a list may have %d services and %d bytes; shorten it, or write all", MaxServices, MaxLen))
	case len(services) > 1 && (slices.Contains(services, string(All)) || slices.Contains(services, string(None))):
		return "", fault.New(fault.BadRequest, "all and none cannot be part of a list; write one of them alone, or only services")
	}
	for _, service := range services {
		if line.CheckName(service) != nil {
			return "", fault.Quoting(fault.BadRequest, "bad service name %.80q in the list; separate names of a-z 0-9 . _ - by commas", service)
		}
	}
	return List(list), nil
}

// Has reports whether a service is on the list.
func (l List) Has(service string) bool {
	return l == All || l != None && l != "" && slices.Contains(l.Words(), service)
}

// Words returns what stands between the commas.
func (l List) Words() []string { return strings.Split(string(l), ",") }
