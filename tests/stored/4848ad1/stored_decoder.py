import sinter

decoder = sinter.BUILT_IN_DECODERS["pymatching"]
