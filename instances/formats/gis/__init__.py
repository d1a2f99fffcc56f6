"""GIS layers: any that a mapping describes, and those of BDGD, which need none."""
