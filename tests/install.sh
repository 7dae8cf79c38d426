# Shell functions that install pinned packages into a folder. Source this file.
# A copy of the list, made last, marks a folder as complete and up to date.

# install_python REQUIREMENTS FOLDER [FLAGS OF PIP]
install_python() {
  if cmp -s "$1" "$2/installed" && [ -x "$2/bin/python" ]; then return; fi
  echo "Installing $1 into $2"
  python3 -m venv --clear "$2"
  "$2/bin/python" -m pip install --quiet --disable-pip-version-check --requirement "$1" "${@:3}"
  cp "$1" "$2/installed"
}

# install_node PACKAGE_FOLDER FOLDER
install_node() {
  if cmp -s "$1/package-lock.json" "$2/installed"; then return; fi
  echo "Installing $1/package.json into $2"
  mkdir -p "$2"
  rm -f "$2/installed"
  cp "$1/package.json" "$1/package-lock.json" "$2"
  (cd "$2" && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error)
  cp "$1/package-lock.json" "$2/installed"
}

# The drivers and tools that the tests use. Call it in the root of the repository.
install_drivers() {
  install_python tests/drivers/requirements-6.txt target/drivers/python-6
  install_python tests/drivers/requirements-5.txt target/drivers/python-5
  install_node tests/drivers target/drivers/javascript

  # The tools need newer runtimes than the drivers. Without one, or without Chromium, a test says that it was skipped.
  if python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    install_python tests/drivers/ecosystem/requirements.txt target/drivers/ecosystem-python --no-deps
  fi
  if node -e 'process.exit(parseInt(process.versions.node) < 20 ? 1 : 0)'; then
    install_node tests/drivers/ecosystem target/drivers/ecosystem-javascript
  fi
}
