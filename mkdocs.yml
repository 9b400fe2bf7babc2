site_name: MURD
site_description: Make brain MRI from different scanners comparable
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, model_cards, examples]
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  font: false  # the pages load nothing from other hosts
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    primary: blue grey
extra_css: [site.css]

plugins: [search]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

# Under --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Start:
      - Install: install.md
      - Tutorial: tutorial.md
      - tour.md
      - choosing.md
  - The three uses:
      - apply.md
      - styles.md
      - finetune.md
  - Studies:
      - study.md
      - inspect.md
      - evaluate.md
  - Models:
      - train.md
      - zoo.md
      - augment.md
  - ComBat:
      - combat.md
  - Diffusion MRI:
      - diffusion.md
      - diffusion-methods.md
      - diffusion-evaluate.md
  - Look up:
      - cli.md
      - api.md
      - inputs.md
      - tables.md
      - warnings.md
      - upgrading.md
      - glossary.md
  - Judge and report:
      - results.md
      - speed.md
      - design.md
      - Model cards:
          - model_cards/t1w.md
          - model_cards/t2w.md
          - model_cards/flair.md
          - model_cards/t1w-paper.md
          - model_cards/tissues.md
          - model_cards/brain-mask.md
          - model_cards/t1w-oasis.md
      - Reproducing: reproducing.md
      - citing.md
  - Work on MURD:
      - CONTRIBUTING.md
      - CHANGELOG.md
