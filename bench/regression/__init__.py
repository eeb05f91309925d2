"""`diffapqp-bench gate`: does a change make anything worse? Both sides are measured in turns."""
