"""Writes any VTK file again as plain VTU. A script: it must not load dolfrac, and with it MPI."""

import pickle
import sys


def convert(source: str, target: str) -> None:
    from vtkmodules import vtkCommonCore, vtkFiltersCore, vtkIOLegacy, vtkIOXML

    complaints = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(complaints)
    legacy = source.lower().endswith(".vtk")
    reader = vtkIOLegacy.vtkDataSetReader() if legacy else vtkIOXML.vtkXMLGenericDataObjectReader()
    reader.SetFileName(source)
    grid, writer = vtkFiltersCore.vtkAppendFilter(), vtkIOXML.vtkXMLUnstructuredGridWriter()
    reader.Update()
    grid.AddInputData(reader.GetOutputDataObject(0))
    writer.SetInputConnection(grid.GetOutputPort())
    writer.SetFileName(target)
    writer.SetDataModeToBinary()
    writer.Write()
    if complaints.GetOutput():  # VTK complains of a truncated file, and then goes on with what it has
        print("VTK finds it damaged", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    convert(*pickle.load(sys.stdin.buffer))
