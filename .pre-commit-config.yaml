# The hook calls the project's own linters, so it needs: .venv/bin/pip install -e ".[test,lint]"
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, import-linter and mypy
        entry: .ci/lint
        language: script
        files: '\.(py|toml|cfg)$'
        pass_filenames: false
