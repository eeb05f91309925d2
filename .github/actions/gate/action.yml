name: diffapqp-bench gate
description: Fail a pull request that makes a model or a method slower, larger or less accurate.

inputs:
  problem:
    description: One or more problems, such as model.py:function.
    required: true
  arguments:
    description: Further options of `diffapqp-bench gate`, quoted as in a shell.
    default: ""
  against:
    description: >-
      The commit to compare with. A pull request is checked out as a merge into its base branch,
      so the first parent is that branch. actions/checkout needs a fetch-depth of 2 or more.
    default: HEAD^
  accept-label:
    description: With this label, a pull request may be slower or larger, or add a model.
    default: accept-slowdown
  python:
    description: The interpreter. If it lacks diffapqp-bench, this action's own copy is installed.
    default: python

runs:
  using: composite
  steps:
    - name: Install diffapqp-bench
      shell: bash
      env:
        PYTHON: ${{ inputs.python }}
      run: |
        if ! "$PYTHON" -P -c "import diffapqp_bench" 2> /dev/null; then
          "$PYTHON" -m pip install "$GITHUB_ACTION_PATH/../../.."
        fi
    - name: Measure both sides in turns
      shell: bash
      # Inputs reach the script as variables and are split by shlex, so no shell ever runs them.
      env:
        PYTHON: ${{ inputs.python }}
        PROBLEM: ${{ inputs.problem }}
        ARGUMENTS: ${{ inputs.arguments }}
        AGAINST: ${{ inputs.against }}
        ACCEPTED: ${{ contains(github.event.pull_request.labels.*.name, inputs.accept-label) }}
      run: |
        exec "$PYTHON" -P - << 'END'
        import os, shlex, sys
        from diffapqp_bench._launch import launch

        given = os.environ
        sys.argv[1:] = ["gate", "--against=" + given["AGAINST"], "--problem"]
        sys.argv += shlex.split(given["PROBLEM"]) + shlex.split(given["ARGUMENTS"])
        if given["ACCEPTED"] == "true":
            sys.argv += ["--accept", "time", "memory", "iterations", "new"]
        sys.exit(launch())
        END
