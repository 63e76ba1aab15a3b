// Package clock says whether the system's clock can be relied on.
package clock
