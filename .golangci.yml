version: "2"
run:
  tests: true
  build-tags: [vm, wine]
linters:
  default: standard
  enable: [errorlint, misspell, nilerr, revive, unconvert, usetesting]
  exclusions:
    presets: [std-error-handling]
