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
