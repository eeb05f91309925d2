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
    description: >-
      The interpreter that has your project's dependencies. If it lacks diffapqp-bench, pip adds
      this action's own copy, and keeps the versions that are installed.
    default: python

runs:
  using: composite
  steps:
    - name: Look for diffapqp-bench
      id: missing
      shell: bash
      env:
        PYTHON: ${{ inputs.python }}
      run: |
        if ! "$PYTHON" -P -c "import diffapqp_bench" 2> /dev/null; then
          key=$({
            "$PYTHON" --version
            cat "$GITHUB_ACTION_PATH"/../../../{pyproject.toml,constraints.txt}
          } | git hash-object --stdin)
          echo "cache-key=diffapqp-bench-$RUNNER_OS-$RUNNER_ARCH-$key" >> "$GITHUB_OUTPUT"
        fi
    - uses: actions/cache/restore@v4
      id: cache
      if: steps.missing.outputs.cache-key
      with:
        path: ${{ runner.temp }}/diffapqp-bench-pip
        key: ${{ steps.missing.outputs.cache-key }}
    # The gate imports the project's model, so it has to share the project's environment.
    - name: Install diffapqp-bench beside the project's packages
      if: steps.missing.outputs.cache-key
      shell: bash
      env:
        PYTHON: ${{ inputs.python }}
        PIP_CACHE_DIR: ${{ runner.temp }}/diffapqp-bench-pip
        TORCH_INDEX: https://download.pytorch.org/whl/cpu
      run: |
        source="$GITHUB_ACTION_PATH/../../.."
        installed="$RUNNER_TEMP/diffapqp-bench-installed.txt"
        if ! "$PYTHON" -m pip show --quiet torch 2> /dev/null; then
          "$PYTHON" -m pip install -c "$source/constraints.txt" --no-deps --index-url "$TORCH_INDEX" torch
        fi
        # Python 3.11 brings a setuptools of its own, which is too old for PyTorch.
        "$PYTHON" -m pip list --format=freeze --exclude setuptools > "$installed"
        if ! "$PYTHON" -m pip install -c "$installed" "$source"; then
          echo "::error::diffapqp-bench could not be installed beside your packages, whose versions" \
            "it does not change. If pip reports a conflict above, each '(constraint)' is a version" \
            "that you installed. Install one that diffapqp-bench accepts."
          exit 1
        fi
    # Saved now, because actions/cache itself would save nothing after a gate that fails.
    - uses: actions/cache/save@v4
      if: steps.missing.outputs.cache-key && steps.cache.outputs.cache-hit != 'true'
      with:
        path: ${{ runner.temp }}/diffapqp-bench-pip
        key: ${{ steps.missing.outputs.cache-key }}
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
