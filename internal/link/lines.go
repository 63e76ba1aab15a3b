package link

// A Line is what has been learned of a serial port and its cable. The zero Line has not been tried.
type Line struct {
	// MaxBaud is the highest rate to use.
	MaxBaud int `json:"max_baud"`

	// LostAt is a higher rate that the chip was moved to, if it has not been heard since.
	LostAt int `json:"lost_at,omitempty"`
}

// Lines keeps a Line for each port, by its path, across restarts.
type Lines interface {
	Line(path string) Line
	SetLine(path string, l Line) error
}
