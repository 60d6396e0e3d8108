# These use the tools of the `lint` extra, so a commit is checked as `.ci/run` will check it.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude --fix
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter, markdown]
      - id: mypy
        name: mypy
        entry: mypy pymc_ace
        language: system
        files: ^pymc_ace/
        pass_filenames: false
