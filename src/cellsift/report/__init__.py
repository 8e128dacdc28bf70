"""Results as pages that open offline.

screening, build_sheet, economics, studies  the report of `screen`, `regroup`, `economics` and `evaluate`
lot_figures, figures                        the plots of a screened lot; the parts of any plot
stamp                                       the lot or serial number, date and version on every page
labels                                      the QR code on a label
pages                                       fills a template from `templates/`
"""
