# `make docs` builds the site into site/. Paths start from the repository's root: see the hook.
site_name: hf-distributed
hooks: [docs/tools/hooks.py]
use_directory_urls: false # so that the pages also open straight from the disk

nav:
  - Home: README.md
  - Guide:
      - docs/guide/jobs.md
      - docs/guide/clusters.md
      - deploy/README.md
      - docs/guide/inputs.md
      - docs/guide/models.md
      - docs/guide/results.md
      - docs/guide/python.md
      - docs/guide/recipes.md
  - Reference:
      - docs/reference/commands.md
      - docs/reference/python.md
      - docs/formats.md
      - docs/glossary.md
  - Background:
      - docs/method.md
      - docs/solvers.md
      - docs/accuracy.md
      - docs/performance.md
      - docs/scaling.md
      - docs/data.md
  - Contributors:
      - docs/contributing.md

# A strict build fails on any warning.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # it would come from another host, so Pygments colours the code
  navigation_depth: 3
extra_css: [docs/tools/style.css]

markdown_extensions:
  - codehilite: { guess_lang: false }
  - toc: { permalink: true }
