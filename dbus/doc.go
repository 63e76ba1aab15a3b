// Package dbus exports nothing. Its folder has what integrators need of the daemon's
// D-Bus front: the interface XML, the activation file, and the policies for the bus and
// for polkit. docs/dbus.md describes the interfaces.
package dbus
