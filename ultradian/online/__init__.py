"""The live measures, and the pipeline that runs them for one subject. It uses `stream`, and no clock or socket.

Start with `measure` and `built_in`, which say what there is, and then `pipeline`. Each paper has a folder.
"""
