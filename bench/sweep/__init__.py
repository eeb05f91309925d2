"""A sweep: measuring a plan's cells, here or on a cluster, into a results folder that can resume.

`joining` decides whether a plan may join the folder's, `schedule` which rounds are due, and
`writer` stores what they give. `loop` connects them.
"""
