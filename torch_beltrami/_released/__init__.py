"""All that keeps the files of earlier releases working. It imports nothing else of the package.

Before you move a class or a function, or add an attribute or a tensor to a module, add it here.
"""
