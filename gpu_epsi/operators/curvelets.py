class CurveletFrame: pass
