name: napari-isofmm
# The same as the name, or the Plugins menu would not recognise a dock that a script or a reader has opened.
display_name: napari-isofmm
categories: [Image Processing, Measurement, Registration, Visualization]
contributions:
  commands:
    - id: napari-isofmm.workbench
      title: Compare 2-D gels
      python_name: napari_isofmm.plugin.dock.workbench:Workbench
    - id: napari-isofmm.methods
      title: More methods
      python_name: napari_isofmm.plugin.dock.other_analyses:OtherAnalyses
    - id: napari-isofmm.read
      title: Read a sample sheet, a folder of scans or a saved analysis
      python_name: napari_isofmm.plugin.reader:get_reader
    - id: napari-isofmm.simulated_study
      title: Simulate a gel study
      python_name: napari_isofmm.plugin.reader:simulated_study
    - id: napari-isofmm.load
      title: Load gels
      python_name: napari_isofmm.plugin.dock.menus:load
    - id: napari-isofmm.align
      title: Align gels
      python_name: napari_isofmm.plugin.dock.menus:align
    - id: napari-isofmm.prepare
      title: Crop and normalise gels
      python_name: napari_isofmm.plugin.dock.menus:prepare
    - id: napari-isofmm.spots
      title: Find spots
      python_name: napari_isofmm.plugin.dock.menus:spots
    - id: napari-isofmm.model
      title: Compare groups
      python_name: napari_isofmm.plugin.dock.menus:model
    - id: napari-isofmm.results
      title: Show the regions that differ
      python_name: napari_isofmm.plugin.dock.menus:results
    - id: napari-isofmm.export
      title: Export the report and pick list
      python_name: napari_isofmm.plugin.dock.menus:export
  widgets:
    - command: napari-isofmm.workbench
      display_name: Workbench
    - command: napari-isofmm.methods
      display_name: More methods
  readers:
    - command: napari-isofmm.read
      filename_patterns: ["*.isofmm", "*.csv", "*.tsv", "*.xlsx"]
      accepts_directories: true
  sample_data:
    - command: napari-isofmm.simulated_study
      key: simulated_study
      display_name: Simulated 2-D gel study
  menus:
    napari/layers/data:
      - command: napari-isofmm.load
      - command: napari-isofmm.export
    napari/layers/register:
      - command: napari-isofmm.align
    napari/layers/filter:
      - command: napari-isofmm.prepare
    napari/layers/segment:
      - command: napari-isofmm.spots
    napari/layers/measure:
      - command: napari-isofmm.model
    napari/layers/visualize:
      - command: napari-isofmm.results
