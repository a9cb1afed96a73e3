site_name: Fractile
site_description: In-transit statistics for ensemble simulations
strict: true
hooks: [docs/_site/hooks.py]
exclude_docs: "*.py"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [client, protocol]
          options: { heading_level: 3, members_order: source, show_root_heading: true, show_source: false }

nav:
  - index.md
  - Start: [tutorial.md, propagate.md, templates.md, openfoam.md, melissa.md]
  - Describe a study: [study-file.md, inputs.md, meshes.md, reading-files.md]
  - Push: [python.md, arrays.md, client.md, c-and-fortran.md]
  - Run: [launcher.md, commands.md, clusters.md, compose.md, operations.md, security.md]
  - Read: [dashboard.md, plots.md, distributions.md, results.md, http.md, caveats.md]
  - Trust: [intervals.md, bad-members.md, rewind.md, self-check.md, limits.md]
  - Methods:
      - methods.md
      - sketch.md
      - sensitivity.md
      - sensitivity-method.md
      - conditional.md
      - robustness.md
      - robustness-accuracy.md
      - multifidelity.md
      - multifidelity-methods.md
  - Reference: [api.md, performance.md, state-folder.md, checkpoint-format.md, protocol.md]
  - Develop: [contributing.md, architecture.md, new-statistic.md]
