"""The live data flow, in order: receive, record, compute, revise, publish."""
