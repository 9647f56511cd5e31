# Everything that stripeless needs, with NaMaster. From the top of a clone:
#   conda env create -f workflow/envs/stripeless.yaml
#   conda activate stripeless
#   pip install --no-deps .
name: stripeless
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - astropy-base
  - camb
  - ducc0>=0.41
  - h5py
  - healpy
  - jinja2
  - matplotlib-base
  - mpi4py>=4
  - mpich
  - namaster>=2.4
  - numba<0.69
  - numpy>=2
  - pandas>=2.2
  - pillow
  - pydantic>=2.7,<3
  - pyerfa
  - pygments
  - pyyaml
  - sacc>=2
  - scipy
  - tqdm
  - pip:  # conda-forge does not carry Snakemake
      - snakemake>=9.27,<10
      - snakemake-executor-plugin-slurm
