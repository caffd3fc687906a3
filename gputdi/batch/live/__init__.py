"""L1 from packets: the stages of `l1` on a moving window, with fits that are carried along."""
