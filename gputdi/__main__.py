from gputdi.cli import command

raise SystemExit(command())
