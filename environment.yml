# conda env create -f environment.yml, from the top of the checkout. Then run `snakemake --cores all`.
name: fringecal
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:
      - --constraint constraints.txt
      - --editable .[dev]
