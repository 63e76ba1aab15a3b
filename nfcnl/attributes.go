package nfcnl

import (
	"fmt"
	"slices"

	"github.com/mdlayher/genetlink"
	"github.com/mdlayher/netlink"
)

// decode calls visit for each attribute in data. It fails if an attribute has
// the wrong size for the way visit reads it, or a required one is absent.
func decode(data []byte, visit func(*netlink.AttributeDecoder), required ...uint16) error {
	ad, err := netlink.NewAttributeDecoder(data)
	if err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	var seen []uint16
	for ad.Next() {
		seen = append(seen, ad.Type())
		visit(ad)
	}
	if err := ad.Err(); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	for _, attr := range required {
		if !slices.Contains(seen, attr) {
			return fmt.Errorf("%w: attribute %d is missing", errMalformed, attr)
		}
	}
	return nil
}

// parseEach parses the replies to a dump.
func parseEach[T Device | Target](replies []genetlink.Message, parse func([]byte) (T, error)) ([]T, error) {
	var items []T
	for _, reply := range replies {
		item, err := parse(reply.Data)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	return items, nil
}
