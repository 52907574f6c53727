"""Shows a result as terminal text, a web page, figures, JSON, CSV, .inp and arrays.

The arrays are in SI units, and everything else is in the network file's units.

`sections/` says what there is to say, as the headings, paragraphs and tables of `blocks.py`.
`terminal.py` and `page.py` each choose their sections and render them. `files.py` writes a
result's folder, with the `handover` files that follow from the `schedule` of pipes and the
`equipment_items`.

Any `Result` can be shown as it is. A method adds what is its own by registering the class of its
result with any of `method_details`, `method_json` and `figures.method_pictures.method_picture`.
"""
