"""The fused back end: a cell's whole run as one LLVM function, with a cell in each vector lane.

`graph` inlines a jaxpr; `lowering` turns that into the scalar code of one cell (`ir`); `analysis`
finds what differs between cells; `llvm_text` writes that as vectors; `cpu` compiles and calls it.
"""
