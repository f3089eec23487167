"""The papers' experiments, one module for each paper, on the public API alone."""

from jaxmoveout.studies import converted_waves, layer_stripping, thrust_sheet, tor, vti

STUDIES = {
    "tor-single": tor.single_layer,
    "tor-three": tor.three_layers,
    "vti-svd": vti.singular_values,
    "vti-tables": vti.tables,
    "thrust-sheet": thrust_sheet.table_3,
    "converted-cmp": converted_waves.cmp_and_ccp,
    "converted-rtm": converted_waves.rtm,
    "layer-stripping": layer_stripping.all_models,
}
