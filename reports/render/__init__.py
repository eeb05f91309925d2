"""Tables and figures as files. Nothing here knows an experiment."""
