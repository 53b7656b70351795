"""Models from SBML files, parsed by libSBML. What a Network cannot say is refused by name."""
