"""Turns combinations into a plan of nodes and margins, and runs it on a back end."""

from gputdi.engine.former_homes import keep_former_homes

keep_former_homes()
