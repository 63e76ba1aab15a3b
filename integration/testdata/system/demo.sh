# make demo-provision. It shows the lines that start with a bar.
. system/wifi.sh

step_demo() {
	make_board
	make_air
	hold laptop
	{
		echo '$ sudo nfcsec-provision set-up --host-name sensor'
		typing label "$(cat label)" country de number '#Home' password 'correct horse' -- nfcsec-provision set-up --host-name sensor | tee said
		echo "\$ $(sed -n 's/^log in *//p' said) 'echo \"\$USER on \$(uname -n)\"'"
		logs_in said
	} 2>/dev/null >shown
	sed 's/^/| /' shown
}
