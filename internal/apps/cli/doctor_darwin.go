package cli

import "github.com/spf13/cobra"

func (*app) doctorCommand() *cobra.Command { return needsLinux("doctor") }
