// Package winscard is a client of the smart card service of Windows, through winscard.dll. It has the
// calls, the errors and the readers of package pcscd, so that package pcsc works on either.
package winscard
